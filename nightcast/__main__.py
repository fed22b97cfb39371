from nightcast.jobs.cli import main

main()
