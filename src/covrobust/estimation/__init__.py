"""From a plain matrix to an estimate, in the stages that `fit.fit_matrix` lists. Internal."""
