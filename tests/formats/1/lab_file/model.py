import fevaldesign as fd

model = fd.FunctionModel({"temperature": lambda t, rate: 293.15 + rate * t})
