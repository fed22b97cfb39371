from nightcast._cli import main

main()
