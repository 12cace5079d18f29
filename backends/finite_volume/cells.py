"""The mesh, under the name by which the implicit scheme imports it."""

from hybridflow.backends.finite_volume.mesh import Mesh

Cells = Mesh
