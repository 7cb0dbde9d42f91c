//! Runs the `rainbarrel` program as a user would.

mod columns;
mod errors;
mod replay;
mod support;
mod text;
