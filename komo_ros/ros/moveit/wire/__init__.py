"""All that needs moveit_msgs: copying its fields to and from records, and offering them under their names."""
