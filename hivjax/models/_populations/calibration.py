class Calibrator:
    def __init__(self, strata):
        pass

    def __call__(self, model, data):
        pass
