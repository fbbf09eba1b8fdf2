"""Every public item of the library, as rustdoc shows it."""

import html
import re

from releases import Comparison

HEADER = re.compile(r'class="[^"]*code-header"[^>]*>(.*?)</(?:h[34]|span)>', re.DOTALL)
DECLARATION = re.compile(r'<pre class="rust item-decl">(.*?)</pre>', re.DOTALL)


def text(markup):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", "", markup)).split())


def items(build):
    for page in build.docs.glob("*.*.html"):
        # Blanket implementations come from other crates.
        markup = page.read_text().split('<h2 id="blanket-implementations"')[0]
        for header in HEADER.findall(markup):
            yield f"{page.stem}: {text(header)}"
        for declaration in map(text, DECLARATION.findall(markup)):
            # A program may name every variant or field of any other type, so none may be added.
            is_open = "non_exhaustive" in declaration or "private fields" in declaration
            yield f"{page.stem}: {'may grow' if is_open else declaration}"


class Library(Comparison):
    def test_types_keep_their_methods_fields_variants_and_traits(self):
        self.assert_kept(items, at_least=200)
