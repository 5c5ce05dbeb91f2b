import fevaldesign as fd


def model(steps=16):
    def left(time, rate):
        return (1 - rate * time / steps) ** steps

    return fd.FunctionModel({"left": left}, vectorised=False, refine=lambda: model(2 * steps))
