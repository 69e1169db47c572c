# Changes to the scene. They apply in the order of the fields, and either all do or none does.
bool clear
string[] detach      # each stays where the measured state holds it
string[] remove      # obstacles or marker frames
Obstacle[] add       # replaces an obstacle of the same name; a held one only if this update attaches it again
NamedPose[] move
Attachment[] attach  # each is held where it is in the measured state
NamedPose[] markers  # frames fixed to the link or obstacle that frame_id names
Pair[] allow
Pair[] disallow
