//! What a reply says about itself.
