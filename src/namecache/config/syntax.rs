//! The lines of one configuration text.

use super::ConfigError;

/// Far above any real name. It keeps a long section's name from being copied for each option.
const MAX_SECTION_LENGTH: usize = 256;

pub(super) enum Item<'a> {
    Value {
        section: &'a str,
        option: &'a str,
        value: &'a str,
    },
    Inline(&'a str),
    InlineMatching(&'a str),
    InlineSecret {
        section: &'a str,
        file: &'a str,
    },
}

/// Hands each item of `text` to `take`, in order. An error of either gets the line's number.
pub(super) fn parse<'a>(
    text: &'a str,
    mut take: impl FnMut(Item<'a>) -> Result<(), ConfigError>,
) -> Result<(), ConfigError> {
    let mut section = None;
    let line_end = if text.contains('\n') { '\n' } else { '\r' };
    for (index, line) in text.split(line_end).enumerate() {
        // A byte order mark can start any line of files that were joined.
        let line = line.trim_start_matches('\u{feff}').trim();
        parse_line(line, &mut section)
            .and_then(|item| item.map_or(Ok(()), &mut take))
            .map_err(|error| error.within(format_args!("line {}", index + 1)))?;
    }
    Ok(())
}

fn parse_line<'a>(
    line: &'a str,
    section: &mut Option<&'a str>,
) -> Result<Option<Item<'a>>, ConfigError> {
    if line.is_empty() || line.starts_with(['#', '%']) {
        return Ok(None);
    }
    if line.contains('\0') {
        return Err(ConfigError::new(
            "it holds a zero byte, so this is not a text file",
        ));
    }
    if let Some(directive) = line.strip_prefix('@') {
        return parse_directive(directive).map(Some);
    }
    if let Some(name) = line
        .strip_prefix('[')
        .and_then(|rest| rest.strip_suffix(']'))
    {
        if name.len() > MAX_SECTION_LENGTH {
            return Err(ConfigError::new(format_args!(
                "a section's name is over {MAX_SECTION_LENGTH} bytes"
            )));
        }
        *section = Some(name.trim());
        return Ok(None);
    }
    let Some((option, value)) = line.split_once('=') else {
        return Err(unexpected("[section] or OPTION = value", line));
    };
    let section = section.ok_or_else(|| unexpected("a [section] before the first option", line))?;
    let value = value.trim();
    let unquoted = value
        .strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'));
    Ok(Some(Item::Value {
        section,
        option: option.trim(),
        value: unquoted.unwrap_or(value),
    }))
}

fn parse_directive(text: &str) -> Result<Item<'_>, ConfigError> {
    let (name, argument) = text.split_once('@').unwrap_or_default();
    let argument = argument.trim();
    match (
        name.to_ascii_uppercase().as_str(),
        argument.split_once(char::is_whitespace),
    ) {
        ("INLINE", _) if !argument.is_empty() => Ok(Item::Inline(argument)),
        ("INLINE-MATCHING", _) if !argument.is_empty() => Ok(Item::InlineMatching(argument)),
        ("INLINE-SECRET", Some((section, file))) => Ok(Item::InlineSecret {
            section,
            file: file.trim(),
        }),
        _ => Err(unexpected(
            "@INLINE@ FILE, @INLINE-MATCHING@ PATTERN or @INLINE-SECRET@ SECTION FILE",
            &format!("@{text}"),
        )),
    }
}

fn unexpected(wanted: &str, line: &str) -> ConfigError {
    let start: String = line.chars().take(60).collect();
    ConfigError::new(format_args!("expected {wanted}, but found {start:?}"))
}
