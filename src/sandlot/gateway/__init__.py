"""The egress proxy for sandboxes. It is a separate process that outlives the server.

__main__               accepts connections, DNS queries and the server's commands
protocol               the messages between server and gateway
egress_session         one sandbox's policy, connections and denials
policy_evaluator       policy decisions, without I/O
resolver, dns_server   resolve names, and answer sandboxes' DNS queries
handshakes             delays a TCP handshake until the destination answers
connection             one TCP connection: sniff finds its name, http_proxy or sockets relays it
upstream, fake_ip      connect through the host's proxy, and detect a VPN's fake-IP DNS
certificate_authority  signs certificates for hosts with injected headers
"""

from sandlot.settings import portable_python

portable_python.install_fallbacks()
