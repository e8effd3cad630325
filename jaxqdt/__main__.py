from jaxqdt.cli.main import run

run()
