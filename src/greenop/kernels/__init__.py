"""The paper's model and the structured one."""
