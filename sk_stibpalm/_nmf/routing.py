"""What the estimators ask of scikit-learn's metadata routing, until the user says otherwise."""


class RoutesWeights:
    """`entry_weight` means something to these estimators alone, so they take it wherever it comes.

    The rest of a fit may be meant for another step of a pipeline, and must be asked for.
    """

    __metadata_request__fit = {
        "entry_weight": True,
        "sample_weight": False,
        "X_val": False,
        "y_val": False,
    }
    __metadata_request__partial_fit = {"entry_weight": True}
    __metadata_request__transform = {"entry_weight": True}
    __metadata_request__score = {"entry_weight": True}
