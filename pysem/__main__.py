"""python -m pysem"""

from pysem.cli.main import main

raise SystemExit(main())
