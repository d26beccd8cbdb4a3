"""One client for each outside system, shared by sources, actions and commands.

A client knows a protocol and nothing about restarts. It imports only `config`, `units` and other
clients. Every program is run through `subprocess`, and every HTTP request goes through `http`,
except those to Kubernetes, whose library brings a client of its own.
"""
