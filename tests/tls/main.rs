//! The pool and the session stores, on loopback sockets with certificates made on the spot.

#![cfg(all(feature = "tls", not(rainbarrel_loom)))]

mod accepting;
mod checkout;
mod closing;
mod dialling;
mod field_reports;
mod hosts;
mod limits;
mod openssl;
mod sessions;
mod support;
mod traffic;
mod under_load;
mod waiting;
