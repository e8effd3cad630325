"""Pictures of results. Each is a figure of its own, so nothing here touches the state of pyplot."""
