"""One folder per family. Their public names are the estimators, in ``torchclust`` itself."""
