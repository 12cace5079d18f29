from hybridflow.cli import main

main()
