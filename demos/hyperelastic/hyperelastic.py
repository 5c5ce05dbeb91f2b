"""A polyurethane link: which load and which strain gauge best stand for its stress in service?

The link is clamped at one end. The other end carries two dead loads: ``pull`` along the link and
``side`` across its thickness, which bends it. The material is neo-Hookean, with shear modulus
``mu`` and Lame's constant ``lam``. In N, mm and MPa, the displacement ``u`` solves

    div P = 0,    P = mu (F - F^-T) + lam ln(J) F^-T,    F = I + grad u,    J = det F.

The QoI is a smooth maximum, over the waist, of the von Mises measure of the Cauchy stress
``P F^T / J``. A gauge at ``(x, y)`` on the lower face, which the side load stretches, reads the
engineering strain along the link.
"""

from pathlib import Path

from fevaldesign import pde

# isort: split
import ufl
from dolfinx import fem

GEOMETRY = Path(__file__).resolve().parents[2] / "meshes" / "link.geo"
END_AREA = 20 * 10


def link(comm, layers=4):
    part = pde.read_mesh(GEOMETRY, comm, numbers={"layers": layers})
    nominal = {"pull": 60.0, "side": 8.0, "mu": 4.0, "lam": 36.0}
    inputs = {name: fem.Constant(part.mesh, value) for name, value in nominal.items()}
    pull, side, mu, lam = inputs.values()

    V = fem.functionspace(part.mesh, ("Lagrange", 2, (3,)))
    u, v = fem.Function(V, name="displacement"), ufl.TestFunction(V)
    F = ufl.Identity(3) + ufl.grad(u)
    J = ufl.det(F)
    P = mu * F + (lam * ufl.ln(J) - mu) * ufl.inv(F).T
    traction = ufl.as_vector([pull, 0, side]) / END_AREA
    residual = ufl.inner(P, ufl.grad(v)) * part.dx(quadrature_degree=2)
    residual -= ufl.dot(traction, v) * part.ds("loaded", quadrature_degree=2)
    bcs = [
        pde.Dirichlet(0, facets=part.facets("clamp")),
        pde.Dirichlet(0, facets=part.facets("symmetry"), space=V.sub(1)),
    ]

    deviator = mu / J * ufl.dev(F * F.T)  # of the Cauchy stress
    von_mises = ufl.sqrt(1.5 * ufl.inner(deviator, deviator))
    strain = ufl.sqrt(ufl.dot(F[:, 0], F[:, 0])) - 1
    return pde.UFLModel(
        pde.Problem(residual, u, bcs),
        inputs=inputs,
        outputs={
            "peak_stress": pde.SmoothMax(von_mises, part.dx("waist"), p=16),
            "gauge": pde.PointValue(strain, at=("x", "y", 0)),
        },
        fields={"displacement": u, "von_mises": von_mises},
        refine=lambda: link(comm, 2 * layers),
    )
