import fevaldesign as fd


def stretch(load, compliance):
    return load * compliance


model = fd.FunctionModel({"stretch": stretch}, vectorised=False)
