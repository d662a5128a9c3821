from sparkrate.cli.main import main

main()
