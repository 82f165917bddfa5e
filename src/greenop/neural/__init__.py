"""The paper in one place: the BsNN nets, their kernels, the quadrature layer and the LightningModule."""
