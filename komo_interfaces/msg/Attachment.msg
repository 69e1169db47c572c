# An obstacle that a link holds.
string name
string link
string[] touch_links  # links that may touch it, besides the one that holds it
