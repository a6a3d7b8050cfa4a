//! Checks the pages, trees and allocation of a directory.
