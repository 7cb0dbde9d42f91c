//! Statistics through the `metrics` facade: the same tests for each version of it.

#[cfg(feature = "metrics")]
mod v025 {
    include!("cases.rs");
}

#[cfg(feature = "metrics-024")]
mod v024 {
    use metrics_024 as metrics;
    include!("cases.rs");
}
