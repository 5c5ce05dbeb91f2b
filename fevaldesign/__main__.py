from fevaldesign.cli import main

main()
