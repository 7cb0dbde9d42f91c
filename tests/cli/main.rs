//! Runs the `rainbarrel` program as a user would.

mod answer;
mod authorities;
mod columns;
mod errors;
mod formats;
mod replay;
mod report;
mod sample;
mod sizes;
mod support;
mod text;
mod time;
mod writes;
