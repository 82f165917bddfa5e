"""`python -m greenop`, which torchrun starts as `torchrun -m greenop`."""

from greenop.cli.main import main

main()
