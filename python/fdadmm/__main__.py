from fdadmm._cli import main

main()
