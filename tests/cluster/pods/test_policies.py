"""A NetworkPolicy, read as the Kubernetes API defines it, must allow what the local gateway does."""

from ipaddress import ip_address, ip_network

import pytest
from hypothesis import example, given, reject
from hypothesis import settings as tries
from hypothesis import strategies as st

from sandlot.gateway.policy_evaluator import OperatorRules, PolicyEvaluator, Target, parse_rules
from sandlot.kubernetes.backend import network_policies
from sandlot.model.errors import SetupError, Unsupported
from sandlot.model.network import Policy
from tests.cluster.pods.support import settings_for

HOSTS = [
    *("*", "8.0.0.0/7", "8.8.8.8", "10.0.0.0/8", "10.1.0.0/16", "169.254.169.254"),
    *("[2600::/16]", "[fd00::/8]"),
]
ADDRESSES = [
    ip_address(text)
    for text in (
        *("1.1.1.1", "8.8.8.8", "9.9.9.9", "10.1.2.3", "10.2.0.1", "100.100.100.200", "127.0.0.1"),
        *("168.63.129.16", "169.254.169.254", "172.31.255.255", "172.32.0.0", "192.168.1.1", "224.0.0.1"),
        *("::1", "2001:db8::1", "2600::1", "2a00::1", "fd00:ec2::254", "fe80::1"),
    )
]
RULES = st.lists(
    st.builds("{}{}".format, st.sampled_from(HOSTS), st.sampled_from(["", ":443", ":80-81"])), max_size=3
)
ACTIONS = st.sampled_from(["allow", "deny"])
POLICIES = st.builds(
    Policy, default=ACTIONS, allow=RULES.map(tuple), deny=RULES.map(tuple), precedence=ACTIONS
)


def opened(rules, address):
    """The TCP ports; None stands for all."""

    def holds(block):
        return address in ip_network(block["cidr"]) and not any(
            address in ip_network(it) for it in block.get("except", ())
        )

    matching = [
        rule for rule in rules if any(holds(peer["ipBlock"]) for peer in rule["to"] if "ipBlock" in peer)
    ]
    return {port.get("port") for rule in matching for port in rule["ports"] if port["protocol"] == "TCP"}


@tries(max_examples=25)
@given(policy=POLICIES, open=RULES, barred=RULES, privileged=st.booleans())
@example(policy=Policy(), open=[], barred=[], privileged=False)
@example(policy=Policy(default="deny", allow=("10.1.0.0/16:443",)), open=[], barred=[], privileged=True)
@example(policy=Policy(), open=["*"], barred=[], privileged=False)
@example(policy=Policy(), open=["169.254.169.254:443", "*:22"], barred=[], privileged=False)
def test_rules_allow_what_the_gateway_would(policy, open, barred, privileged):
    try:
        rules = network_policies.egress_rules(
            settings_for(egress_open=open, egress_deny=barred), policy, privileged=privileged
        )
    except Unsupported:
        reject()
    evaluator = PolicyEvaluator(policy, OperatorRules(parse_rules(open), parse_rules(barred)), privileged)
    for address in ADDRESSES:
        ports = opened(rules, address)
        for port in 22, 81, 443:
            assert bool(ports & {None, port}) == evaluator.decide(Target(None, address, port)).allowed, (
                address,
                port,
            )


def test_names_resolve_only_where_any_host_may_be_reached():
    def servers(policy, **settings):
        rules = network_policies.egress_rules(settings_for(**settings), policy, privileged=False)
        return [rule["to"] for rule in rules if {"protocol": "UDP", "port": 53} in rule["ports"]]

    assert servers(Policy(default="deny", allow=("8.8.8.8",))) == []
    assert servers(Policy(default="deny", allow=("*:443",)), pod_dns="10.0.0.53") == [
        [{"ipBlock": {"cidr": "10.0.0.53/32"}}]
    ]
    assert servers(Policy())[0][0]["podSelector"] == {"matchLabels": {"k8s-app": "kube-dns"}}


@pytest.mark.parametrize("policy", [Policy(deny=("*:25",)), Policy(default="deny", allow=("8.8.8.8:1-999",))])
def test_what_needs_a_range_of_ports_is_refused(policy):
    with pytest.raises(Unsupported, match="up to 128"):
        network_policies.egress_rules(settings_for(), policy, privileged=False)


@pytest.mark.parametrize(
    "settings",
    [
        {"egress_deny": "example.com"},
        {"egress_open": "pypi.internal"},
        {"egress_deny": "*:25"},
        {"egress_deny": "8.8.8.8", "pod_network_policy": "unenforced"},
    ],
)
def test_unenforceable_operator_rule_prevents_startup(settings):
    with pytest.raises(SetupError, match="egress_"):
        network_policies.check_settings(settings_for(**settings))
