"""Where things lie on a page in a browser."""


def is_on_first_screen(locator):
    box, screen = locator.bounding_box(), locator.page.viewport_size
    return (
        box["y"] + box["height"] <= screen["height"] and box["x"] + box["width"] <= screen["width"]
    )


def words(locator):
    """The text that a reader sees, on one line."""
    return " ".join(locator.inner_text().split())
