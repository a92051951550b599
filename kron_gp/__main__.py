from kron_gp_launcher import main

raise SystemExit(main())
