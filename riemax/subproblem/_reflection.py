Reflection=None
