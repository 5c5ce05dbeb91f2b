"""The shipped cases."""

SHIPPED = ("projectile", "river")
