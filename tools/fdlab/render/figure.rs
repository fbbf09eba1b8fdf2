//! A finished drawing, which can be had with or without its words about itself.

use super::svg::escape;

/// The height of the strip that holds a figure's title and subtitle.
const TITLE_HEIGHT: f64 = 52.0;

/// A drawing. `body` and `captions` are SVG elements.
#[derive(Clone)]
pub struct Figure {
    pub(super) width: f64,
    pub(super) height: f64,
    pub(super) title: String,
    pub(super) body: String,
    /// The title, the subtitle and the notes.
    pub(super) captions: String,
}

impl Figure {
    pub(crate) fn svg(&self) -> String {
        let title = format!("<title>{}</title>\n", escape(&self.title));
        self.framed(0.0, &[&*title, &self.body, &self.captions].concat())
    }

    /// For a paper, which has captions of its own.
    pub(crate) fn plain_svg(&self) -> String {
        self.framed(TITLE_HEIGHT, &self.body)
    }

    fn framed(&self, top: f64, elements: &str) -> String {
        let width = self.width;
        let height = self.height - top;
        format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" \
             viewBox=\"0 {top} {width} {height}\" font-family=\"Helvetica, Arial, sans-serif\" \
             role=\"img\">\n{elements}</svg>\n"
        )
    }
}
