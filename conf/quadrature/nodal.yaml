name: nodal
