"""`python -m pyhf_pvalues` is the `pyhf-pvalues` command."""

from pyhf_pvalues._cli.commands import main

if __name__ == "__main__":
    main(prog_name="pyhf-pvalues")
