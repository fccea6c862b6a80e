from jaxdist.cli.main import main

main()
