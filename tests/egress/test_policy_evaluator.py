"""The decision itself. No packet is sent here, so any address can be tried."""

from ipaddress import ip_address

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sandlot.gateway.policy_evaluator import OperatorRules, PolicyEvaluator, Target, parse_rules
from sandlot.model.network import Policy, Rule, normalize_hostname

CLOSED = [
    *("169.254.169.254", "::ffff:169.254.169.254", "64:ff9b::a9fe:a9fe", "2002:a9fe:a9fe::", "fe80::1"),
    *("fd00:ec2::254", "168.63.129.16", "100.100.100.200", "10.0.0.1", "172.16.0.1", "192.168.0.1"),
    *("127.0.0.1", "::1", "0.0.0.0", "::", "224.0.0.1", "255.255.255.255", "198.18.0.1"),
]


def target(name, address="11.0.0.1", port=443, **more):
    return Target(name, ip_address(address), port, **more)


def allows(to, privileged=False, open=(), **policy):
    return PolicyEvaluator(Policy(**policy), OperatorRules(parse_rules(open)), privileged).decide(to).allowed


@pytest.mark.parametrize("address", CLOSED)
def test_only_the_operator_allows_private_addresses(address):
    to = target("a.test", address)
    assert not allows(to)
    assert not allows(to, allow=("a.test", address, "*"))
    assert not allows(to, privileged=True, allow=("*", "0.0.0.0/0", "::/0", "*:443"))
    assert allows(to, privileged=True, allow=(address,))
    assert allows(to, open=[address])
    assert not allows(to, open=[address], default="deny")


def test_names_allow_no_link_local_address_and_unverified_names_allow_nothing():
    assert allows(target("a.test", "10.0.0.1"), open=["a.test"])
    for address in CLOSED[:5]:
        assert not allows(target("a.test", address), open=["a.test"])
    assert not allows(target("a.test", "10.0.0.1", name_unverified=True), open=["a.test"])
    assert not allows(target("a.test", name_unverified=True), default="deny", allow=("a.test",))
    assert not allows(target("a.test", name_unverified=True), deny=("a.test",))
    assert not allows(target(None, is_host_address=True))


@pytest.mark.parametrize(
    ("rule", "matches"),
    [
        *(
            (rule, True)
            for rule in ("A.b.Test.", "*.b.test", "*.test:443", "*:1-443", "11.0.0.9/8", "0.0.0.0/0")
        ),
        *(
            (rule, False)
            for rule in ("b.test", "*.a.b.test", "*.est", "a.b.test:444-500", "11.0.0.2", "::/0")
        ),
    ],
)
def test_rules(rule, matches):
    assert allows(target("a.b.test"), default="deny", allow=(rule,)) == matches
    assert allows(target("a.b.test"), deny=(rule,)) != matches


@pytest.mark.parametrize(
    "text",
    ["", " a.test", "a.test\n", "a..test", "*a.test", "a.*.test", "a.test/x", "a.test:",
     "a.test:9-8", "*:65536", "1.2.3", "0x7f.1", "2130706433", "010.0.0.1", "1.2.3.4/33",
     "b\u00fccher.test", "\u212a.test"],
)  # fmt: skip
def test_what_is_not_a_rule(text):
    with pytest.raises(ValueError, match="is not a rule"):
        Rule.parse(text)


@given(st.text("a1f.:*/[]-x0", max_size=20) | st.text(max_size=20))
def test_any_text_is_a_rule_or_a_clear_error(text):
    try:
        rule = Rule.parse(text)
    except ValueError as error:
        assert "is not a rule" in str(error)
    else:
        assert rule.ports and not (rule.name and rule.network)
        assert not rule.name or normalize_hostname(rule.name.lstrip("."))


RULES = st.lists(st.sampled_from(["a.test", "*.test", "a.test:80", "*:443", "*", "b.test:443"]), max_size=3)
ACTIONS = st.sampled_from(["allow", "deny"])


@given(ACTIONS, RULES, RULES, ACTIONS, st.sampled_from(["a.test", "b.test", "c.example"]))
def test_an_allowed_name_resolves_and_under_deny_an_unlisted_one_does_not(default, allow, deny, wins, name):
    judge = PolicyEvaluator(Policy(None, default, tuple(allow), tuple(deny), wins), OperatorRules())
    if any(judge.decide(target(name, port=port)).allowed for port in (22, 80, 443)):
        assert judge.decide_lookup(name).allowed
    if default == "deny" and not any(rule.matches(name, None) for rule in parse_rules(allow)):
        assert not judge.decide_lookup(name).allowed


@pytest.mark.parametrize(
    ("address", "policy", "opened", "hope"),
    [
        ("11.0.0.1", Policy(default="deny"), ["a.test"], False),
        ("11.0.0.1", Policy(default="deny", allow=("a.test:80",)), [], False),
        ("11.0.0.1", Policy(default="deny", allow=("*.test",), deny=("a.test",)), [], True),
        ("11.0.0.1", Policy(allow=("a.test",), deny=("11.0.0.1",)), [], False),
        ("11.0.0.1", Policy(allow=("a.test",), deny=("11.0.0.1",), precedence="allow"), [], True),
        ("11.0.0.1", Policy(deny=("a.test",)), [], True),
        ("10.0.0.1", Policy(allow=("a.test",)), ["b.test:80"], False),
        ("10.0.0.1", Policy(default="deny", allow=("*.test",)), ["b.test"], True),
    ],
)
def test_whether_a_silent_client_is_worth_waiting_for(address, policy, opened, hope):
    assert (
        PolicyEvaluator(policy, OperatorRules(parse_rules(opened))).some_name_allows(target(None, address))
        == hope
    )
