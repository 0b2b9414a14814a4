"""NMF as a problem for the solver. Each class is one way to make an epoch, and the plan names one.

"batch" is `BatchProblem`, "minibatch" `MinibatchProblem`, "two-way" `TwoWayProblem`, "sketch"
`SketchProblem`, and "scikit-learn" `sklearn_compat.SklearnProblem`. Block 0 is H and block 1 is W.
"""
