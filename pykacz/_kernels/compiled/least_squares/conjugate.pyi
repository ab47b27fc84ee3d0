from ...interface.least_squares import ConjugateGradients as ConjugateGradients
