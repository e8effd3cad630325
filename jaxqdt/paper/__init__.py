"""The figures and numbers of Sardar, Rakshit, Naskar and Deb, arXiv:2004.09091, calculated anew."""
