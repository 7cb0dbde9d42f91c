//! The generated blocks of BENCHMARKS.md, each between `<!-- begin NAME -->` and `<!-- end NAME -->`.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

pub(super) struct Document(PathBuf);

impl Document {
    pub(super) fn in_folder(root: &Path) -> Self {
        Document(root.join("BENCHMARKS.md"))
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.locate(name).is_ok()
    }

    pub(super) fn shows(&self, chart: &str) -> bool {
        fs::read_to_string(&self.0).is_ok_and(|text| text.contains(&format!("/{chart}.svg")))
    }

    pub(super) fn replace(&self, name: &str, markdown: &str) -> Result<(), String> {
        let (mut text, block) = self.locate(name)?;
        text.replace_range(block, &format!("\n\n{}\n\n", markdown.trim()));
        fs::write(&self.0, text).map_err(|error| format!("{}: {error}", self.0.display()))
    }

    /// The whole text, and where the block is in it.
    fn locate(&self, name: &str) -> Result<(String, Range<usize>), String> {
        let path = self.0.display();
        let text = fs::read_to_string(&self.0).map_err(|error| format!("{path}: {error}"))?;
        let (begin, end) = (
            format!("<!-- begin {name} -->"),
            format!("<!-- end {name} -->"),
        );
        let start = text
            .find(&begin)
            .ok_or(format!("{path} has no `{begin}`"))?
            + begin.len();
        let length = text[start..]
            .find(&end)
            .ok_or(format!("{path} has no `{end}`"))?;
        Ok((text, start..start + length))
    }
}
