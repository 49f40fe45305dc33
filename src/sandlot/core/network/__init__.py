"""Networking: egress policies for outgoing traffic; previews and published ports for incoming traffic."""
