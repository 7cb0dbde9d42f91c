//! Runs this program under callgrind, so that one loop is counted and the count repeats.

use std::ffi::{c_uint, c_void};
use std::path::Path;
use std::process::Command;

/// Runs this program with `args`. Returns the instructions inside [`counted`], and what it
/// printed. The profile is left at `profile`.
pub(crate) fn run(args: &[&str], profile: &Path) -> Result<(u64, String), String> {
    let program = std::env::current_exe().map_err(|error| error.to_string())?;
    let output = Command::new("valgrind")
        .args(["--tool=callgrind", "--quiet", "--instr-atstart=no"])
        .arg(format!("--callgrind-out-file={}", profile.display()))
        .arg(program)
        .args(args)
        .output()
        .map_err(|error| format!("cannot run valgrind: {error}"))?;
    if !output.status.success() {
        let errors = String::from_utf8_lossy(&output.stderr);
        return Err(format!("{args:?}: {}\n{errors}", output.status));
    }
    let text = std::fs::read_to_string(profile).unwrap_or_default();
    let total = text.lines().find_map(|line| line.strip_prefix("totals: "));
    match total.and_then(|total| total.trim().parse().ok()) {
        Some(0) | None => Err(format!("{} holds no count", profile.display())),
        Some(total) => Ok((total, String::from_utf8_lossy(&output.stdout).into())),
    }
}

/// Counts `work`. The rest of the program is not instrumented, which makes it much faster.
#[inline(never)]
pub(crate) fn counted<R>(work: impl FnOnce() -> R) -> R {
    // The numbers are those of valgrind's `callgrind.h`.
    const START_INSTRUMENTATION: u64 = 0x4354_0004;
    const STOP_INSTRUMENTATION: u64 = 0x4354_0005;
    client_request(START_INSTRUMENTATION);
    let result = std::hint::black_box(work());
    client_request(STOP_INSTRUMENTATION);
    result
}

fn client_request(request: u64) {
    let arguments = [request, 0, 0, 0, 0, 0];
    // SAFETY: the rotations add up to two whole turns, so on a processor this changes only the
    // flags. Valgrind knows the sequence, reads `arguments`, and answers in `rdx`.
    unsafe {
        std::arch::asm!(
            "rol rdi, 3", "rol rdi, 13", "rol rdi, 61", "rol rdi, 51", "xchg rbx, rbx",
            in("rax") arguments.as_ptr(),
            inout("rdx") 0u64 => _,
        );
    }
}

/// Takes away what differs between runs and machines. Call it before any cache is built.
pub(crate) fn make_repeatable() {
    struct Constant;
    impl ahash::random_state::RandomSource for Constant {
        fn gen_hasher_seed(&self) -> usize {
            1
        }
    }
    ahash::random_state::set_random_source(Constant).expect("no hasher yet");
    use_two_cores();
}

/// Stands in for the C library's, which seeds the hashers that a user cannot choose, such as that
/// of the authorities' map.
///
/// # Safety
/// `buffer` must be valid for writes of `length` bytes.
#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(buffer: *mut c_void, length: usize, _flags: c_uint) -> isize {
    let mut rng = fastrand::Rng::with_seed(1);
    for offset in 0..length {
        // SAFETY: the caller vouches for this much.
        unsafe { buffer.cast::<u8>().add(offset).write(rng.u8(..)) };
    }
    length as isize
}

/// Caches size themselves by the number of cores that the process may use.
fn use_two_cores() {
    // SAFETY: all zeros is an empty set, the calls are given its size, and each core is within it.
    unsafe {
        let mut set: libc::cpu_set_t = std::mem::zeroed();
        libc::sched_getaffinity(0, size_of_val(&set), &mut set);
        let allowed = (0..libc::CPU_SETSIZE as usize).filter(|&core| libc::CPU_ISSET(core, &set));
        for core in allowed.skip(2).collect::<Vec<_>>() {
            libc::CPU_CLR(core, &mut set);
        }
        libc::sched_setaffinity(0, size_of_val(&set), &set);
    }
}
