//! Shows reports in a terminal and as a web page.
