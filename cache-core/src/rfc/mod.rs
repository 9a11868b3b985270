//! The caching rules of the RFCs.
