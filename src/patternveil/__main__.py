from patternveil.cli import main

main()
