//! A finished drawing, which can be had with or without its words about itself.

use super::svg::{escape, font, level_text};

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
    /// Which of a report's setups it shows, if there are several.
    pub(super) setup: Option<String>,
}

impl Figure {
    pub(crate) fn svg(&self) -> String {
        let title = format!("<title>{}</title>\n", escape(&self.title));
        // The subtitle may be cut short before it says which setup this is.
        let setup =
            self.setup.as_ref().map(|name| level_text((8.0, 10.0), name, font(12.0, "start")));
        self.framed(
            0.0,
            &[&*title, &self.body, &self.captions, &setup.unwrap_or_default()].concat(),
        )
    }

    /// For a paper, which has captions of its own.
    pub(crate) fn plain_svg(&self) -> String {
        let Some(name) = &self.setup else { return self.framed(TITLE_HEIGHT, &self.body) };
        let name = level_text((self.width / 2.0, TITLE_HEIGHT - 8.0), name, font(12.0, "middle"));
        self.framed(TITLE_HEIGHT - 20.0, &(self.body.clone() + &name))
    }

    pub(crate) fn of_setup(self, setup: Option<String>) -> Self {
        Self { setup, ..self }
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
