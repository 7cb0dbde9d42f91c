//! The hardware and the versions behind a run.

use std::fs;
use std::process::Command;

const CRATES: [&str; 9] = [
    "rainbarrel",
    "quick_cache",
    "moka",
    "scc",
    "TinyUFO",
    "foyer-memory",
    "lru",
    "parking_lot",
    "ahash",
];

pub(super) fn describe() -> String {
    let facts = [
        ("Processor", processor()),
        ("Cores", Some(crate::workloads::cores().to_string())),
        ("Memory", memory()),
        ("System", output_of("uname", &["-srm"])),
        ("Compiler", output_of("rustc", &["--version"])),
        ("Crates", versions()),
        ("Date", output_of("date", &["-u", "+%Y-%m-%d"])),
    ];
    let line = |(name, fact): (_, Option<String>)| {
        format!("- {name}: {}\n", fact.as_deref().unwrap_or("unknown"))
    };
    facts.map(line).concat()
}

fn processor() -> Option<String> {
    let Some(model) = field("/proc/cpuinfo", "model name") else {
        return output_of("sysctl", &["-n", "machdep.cpu.brand_string"]);
    };
    let virtual_machine =
        field("/proc/cpuinfo", "flags").is_some_and(|flags| flags.contains("hypervisor"));
    let clock = field("/proc/cpuinfo", "cpu MHz").and_then(|mhz| mhz.parse::<f64>().ok());
    let clock = clock
        .map(|mhz| format!(" at {:.2} GHz", mhz / 1e3))
        .unwrap_or_default();
    Some(
        model
            + &clock
            + if virtual_machine {
                ", in a virtual machine"
            } else {
                ""
            },
    )
}

fn memory() -> Option<String> {
    let kib: f64 = field("/proc/meminfo", "MemTotal")?
        .strip_suffix(" kB")?
        .parse()
        .ok()?;
    Some(format!("{:.0} GiB", kib / f64::from(1 << 20)))
}

fn versions() -> Option<String> {
    let lock = fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/Cargo.lock")).ok()?;
    let with_version = |name: &&str| {
        // Where there are several versions, the newest is the one used here.
        let (_, rest) = lock.rsplit_once(&format!("name = \"{name}\""))?;
        Some(format!("{name} {}", rest.split('"').nth(1)?))
    };
    Some(
        CRATES
            .iter()
            .filter_map(with_version)
            .collect::<Vec<_>>()
            .join(", "),
    )
}

fn field(path: &str, name: &str) -> Option<String> {
    let text = fs::read_to_string(path).ok()?;
    let line = text.lines().find(|line| line.starts_with(name))?;
    Some(line.split_once(':')?.1.trim().to_owned())
}

fn output_of(program: &str, args: &[&str]) -> Option<String> {
    let output = Command::new(program)
        .args(args)
        .output()
        .ok()
        .filter(|o| o.status.success())?;
    Some(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}
