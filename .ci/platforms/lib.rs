//! Empty: checking it checks the library, with the features that its target needs.
