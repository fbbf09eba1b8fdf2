//! Drawing primitives.

use super::figure::Figure;
use kvnode_values::text::printable;
use std::fmt::Write;

pub(crate) const INK: &str = "#1a1a1a";
pub(crate) const FAINT: &str = "#555555";

/// `(x, y)`.
pub type Point = (f64, f64);

/// Safe inside an element or an attribute, in HTML or XML.
pub(crate) fn escape(text: &str) -> String {
    let text = printable(text).replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}");
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

/// Shortened to about `chars` characters.
pub(crate) fn shorten(text: &str, chars: usize) -> String {
    match text.char_indices().nth(chars) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.into(),
    }
}

/// How a piece of text is drawn.
#[derive(Clone, Copy)]
pub(crate) struct Font {
    pub size: f64,
    /// `start`, `middle` or `end`.
    pub anchor: &'static str,
    pub colour: &'static str,
}

pub(crate) const fn font(size: f64, anchor: &'static str) -> Font {
    Font { size, anchor, colour: INK }
}

/// A drawing under way. All text that goes into it is escaped.
pub(crate) struct Svg(Figure);

impl Svg {
    /// A white drawing with a title, and the conditions under it.
    pub(crate) fn new(width: f64, height: f64, title: &str, subtitle: &str) -> Self {
        let mut svg = Self(Figure {
            width,
            height,
            title: title.into(),
            body: String::new(),
            captions: String::new(),
            setup: None,
        });
        svg.rect((0.0, 0.0), width, height, "#ffffff");
        svg.caption((width / 2.0, 24.0), title, font(17.0, "middle"));
        let subtitle = shorten(subtitle, (width / 6.2) as usize);
        svg.caption((width / 2.0, 44.0), &subtitle, Font { colour: FAINT, ..font(12.0, "middle") });
        svg
    }

    pub(crate) fn rect(&mut self, (x, y): Point, width: f64, height: f64, fill: &str) {
        let _ = writeln!(
            self.0.body,
            r#"<rect x="{x:.1}" y="{y:.1}" width="{width:.1}" height="{height:.1}" fill="{fill}"/>"#
        );
    }

    /// `y` is the middle of the text.
    pub(crate) fn text(&mut self, at: Point, text: &str, font: Font) {
        self.0.body += &level_text(at, text, font);
    }

    /// Text that a plain figure does without.
    pub(crate) fn caption(&mut self, at: Point, text: &str, font: Font) {
        self.0.captions += &level_text(at, text, font);
    }

    pub(crate) fn vertical_text(&mut self, (x, y): Point, text: &str, font: Font) {
        let place = format!(r#"transform="translate({x:.1} {y:.1}) rotate(-90)""#);
        self.0.body += &placed_text(place, text, font);
    }

    pub(crate) fn line(&mut self, points: &[Point], colour: &str, width: f64, dashes: &str) {
        let points = list(points.iter().copied());
        let _ = writeln!(
            self.0.body,
            r#"<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="{width}" stroke-dasharray="{dashes}"/>"#
        );
    }

    /// Shapes differ as well as colours, so that series can be told apart in grey.
    pub(crate) fn marker(&mut self, (x, y): Point, shape: usize, colour: &str) {
        let (corners, turn, radius) =
            [(16, 0.0, 4.0), (4, 0.5, 5.0), (3, 0.5, 5.5), (4, 0.0, 5.2), (3, 0.0, 5.5)][shape % 5];
        let corner = |index: i32| {
            let angle = std::f64::consts::TAU * (f64::from(index) + turn) / f64::from(corners);
            (x + radius * angle.sin(), y + radius * angle.cos())
        };
        let _ = writeln!(
            self.0.body,
            r#"<polygon points="{}" fill="{colour}"/>"#,
            list((0..corners).map(corner))
        );
    }

    pub(crate) fn finish(self) -> Figure {
        self.0
    }
}

pub(super) fn level_text((x, y): Point, text: &str, font: Font) -> String {
    placed_text(format!(r#"x="{x:.1}" y="{:.1}""#, y + font.size * 0.35), text, font)
}

fn placed_text(place: String, text: &str, Font { size, anchor, colour }: Font) -> String {
    let text = escape(text);
    format!(
        "<text {place} font-size=\"{size}\" text-anchor=\"{anchor}\" fill=\"{colour}\">{text}</text>\n"
    )
}

fn list(points: impl Iterator<Item = Point>) -> String {
    points.map(|(x, y)| format!("{x:.1},{y:.1}")).collect::<Vec<_>>().join(" ")
}
