"""Run Koopilot from a checkout: python run.py system=rtac model=oblique task=mpc"""

from koopilot.pipeline.cli import main

if __name__ == "__main__":
    main()
