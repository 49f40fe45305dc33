import pytest
from hypothesis import given
from hypothesis import strategies as st

from sandlot.model import dockerfile
from sandlot.model.errors import Invalid
from sandlot.model.variables import escape, expand

SAMPLE = """# syntax=docker/dockerfile:1
ARG TAG=3.12
FROM python:$TAG AS app
LABEL a="b"
RUN apt-get update \\
# a comment inside

 && echo '$HOME # <<not'
SHELL ["bash", "-c"]
RUN true
COPY --chown=1:2 --chmod=0640 ["a b", "c", "/d/"]
ENTRYPOINT ["python"]
CMD ["app.py"]
"""


def read(text, **arguments):
    return dockerfile.parse_dockerfile(text, arguments, "files")


def test_sample_dockerfile_is_parsed():
    recipe = read(SAMPLE, TAG="3.13")
    run, shelled, copy = recipe.steps
    assert (recipe.image, recipe.startup.start) == ("python:3.13", ("python", "app.py"))
    assert run.command == "apt-get update  && echo '$HOME # <<not'"
    assert shelled.command == ("bash", "-c", "true")
    assert (copy.sources, copy.path, copy.user, copy.mode) == (("a b", "c"), "/d/", "1:2", 0o640)


@pytest.mark.parametrize(
    ("old", "new"),
    [("\n", "\r\n"), ("\n", "\r"), ("\n", " \t\n"), ("# syntax", "\ufeff#"), ("RUN ", "\trun\t")],
)
def test_equivalent_syntax_parses_the_same(old, new):
    assert read(SAMPLE.replace(old, new)) == read(SAMPLE)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("V=$A/${A}x", "1/1x"),
        ("V two  words $A", "two  words 1"),
        (r"V='$A'\$A\ b", "$A$A b"),
        (r'V="a \"$A\" \n"', r'a "1" \n'),
        ("V=${B:-${A:+set}}${EMPTY-no}${EMPTY:-yes}", "setyes"),
        ("V=", ""),
    ],
)
def test_env_values(text, value):
    (step,) = read(f"FROM base\nENV {text}").steps
    assert expand(step.env["V"], {"A": "1", "EMPTY": ""}) == value


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("ADD a b", "ADD is not"),
        ("FROM other", "second FROM"),
        ("COPY --from=x a b", "COPY --from"),
        ("RUN --mount=type=cache,target=/a true", "RUN --mount"),
        ("RUN <<EOF", "here-document"),
        ("RUN cat <<'EOF' > a", "here-document"),
        ("RUNN true", "'RUN'"),
        ("ENV A = 1", "no space"),
        ('ENV A="1', "quote"),
        ("ENV A=${B#c}", "substitution"),
        ("COPY a", "destination"),
    ],
)
def test_what_is_not_supported_is_refused_by_name_and_line(line, words):
    with pytest.raises(Invalid, match=f"line 2: .*{words}"):
        read(f"FROM base\n{line}\n")


@given(
    st.sampled_from(["ENV", "COPY", "ARG", "RUN", "WORKDIR", ""]), st.text("a \n\\\"'${}:-=[],#", max_size=20)
)
def test_any_text_is_read_or_refused(keyword, text):
    assert expand(escape(text), {}) == text
    try:
        read(f"FROM base\n{keyword} {text}")
    except Invalid as error:
        assert error.details["field"] == "dockerfile"
