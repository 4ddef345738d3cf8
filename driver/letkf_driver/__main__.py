from letkf_driver.cli import main

main()
