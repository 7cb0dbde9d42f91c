//! Any text parses as GNUnet's configuration or fails cleanly, and so do its variables.

#![no_main]

use libfuzzer_sys::fuzz_target;
use rainbarrel::namecache::Config;

fn socket_path(text: &str) -> Option<std::path::PathBuf> {
    Config::parse(text).ok()?.socket_path().ok()
}

fuzz_target!(|text: &str| {
    _ = socket_path(text);

    // The first line is the value to expand, and the others define variables.
    let (value, paths) = text.split_once('\n').unwrap_or((text, ""));
    let clean = format!("[namecache]\nUNIXPATH = {value}\n[PATHS]\n{paths}");
    let path = socket_path(&clean);
    assert!(
        path.as_ref()
            .is_none_or(|path| path.as_os_str().len() < 108)
    );

    let from_windows = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    assert_eq!(socket_path(&from_windows), path);
});
