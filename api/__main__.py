"""`python -m anabranch` is the `anabranch` command."""

from anabranch.cli import main

main()
