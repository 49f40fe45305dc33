"""The way out of sandboxes: a process of its own, which outlives the server.

__main__     accepts connections and queries, and takes orders from the server
protocol     what the two say to each other
passage      one sandbox's policy, connections and refusals
verdicts     what a policy allows, as pure functions
resolver     looking names up; name_service answers sandboxes' queries
handshakes   holding a TCP handshake until the destination answers
connection   a TCP connection: sniff finds its name, web carries HTTP, wire carries the rest
upstream     connections to the host's proxy; fake_ip detects a VPN's fake addresses
authority    the CA behind the certificates of hosts that get headers
"""

from sandlot.settings import portable_python

portable_python.install_fallbacks()
